"""What a reconstruction returns, how it is put together, and when not to trust it."""
