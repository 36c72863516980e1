"""Inference for any pure function of the weights."""
