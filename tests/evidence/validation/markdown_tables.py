"""Markdown tables, for the validation scripts and the benchmark."""

RESULTS = "\n## Results\n"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([f"{x:z.3f}" if isinstance(x, float) else str(x) for x in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def write_results(page, results):
    """Replace what stands under the page's heading "Results", and keep the prose above it."""
    text = page.read_text(encoding="utf-8") if page.exists() else f"# {page.stem}\n"
    prose = text.partition(RESULTS)[0]
    draft = page.with_suffix(".tmp")
    draft.write_text(f"{prose}{RESULTS}\n{results.strip()}\n", encoding="utf-8")
    draft.replace(page)
