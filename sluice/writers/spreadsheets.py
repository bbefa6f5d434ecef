"""Values as they go into a CSV file that a spreadsheet may open."""


def csv_field(value: object) -> object:
    """A number without rounding noise, or text that stays text."""
    if isinstance(value, float):
        return f"{value:.15g}"
    # A spreadsheet would take it for a formula, even after spaces.
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula else value
