"""Cox's fixed point, the field's usual baseline."""
