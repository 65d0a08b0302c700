"""Markdown tables."""


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def number(value, style=".3f"):
    return "-" if value != value else format(value, style)
