from ..fitting._document import from_format_1 as from_format_1
