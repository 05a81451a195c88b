"""The models that the tracker holds each sample against. `base.py` says what each must be able to do."""
