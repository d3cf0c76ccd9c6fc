from .viewer_classify import MaxCutViewer
from .viewer_compare import MaxCutCompareViewer

__all__ = ["MaxCutCompareViewer", "MaxCutViewer"]
