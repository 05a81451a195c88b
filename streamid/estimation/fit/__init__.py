"""The third step: the parameters of a proposed circuit, and how sure they are. See docs/method.md."""
