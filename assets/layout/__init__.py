"""Tables as cells of text, which a design arranges and the terminal, LaTeX and the report each render."""
