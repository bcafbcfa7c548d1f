"""The names of arrays inside cells and structs, which all versions of the format share."""

KIND = "a .mat file"
MAX_DEPTH = 16  # structs and cells that are nested deeper than this are not listed


def of_a_cell(name: str, index: int) -> str:
    return f"{name}{{{index + 1}}}"


def of_a_field(name: str, field: str, index: int = 0, count: int = 1) -> str:
    return f"{name}({index + 1}).{field}" if count > 1 else f"{name}.{field}"
