"""The demo: a generated study whose true effects are known."""
