"""Scripts for developers. Run them from the top of the checkout, as `python -m tools.FOLDER.NAME`."""
