"""The reference core: closed-form mean curves, their intervals and their theory."""
