"""A model posed against its data, and solved for every experiment at many trial points."""
