"""The memory plan, the order of rows, and reading ahead."""
