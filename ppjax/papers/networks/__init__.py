"""The small networks that three of the papers fit to a computed trajectory."""
