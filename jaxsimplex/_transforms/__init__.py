"""What users call: from pytrees to flat lists of arrays, and back."""
