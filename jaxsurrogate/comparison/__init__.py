"""PTE beside earlier estimators of it, and one marker beside another."""
