"""Contraction metrics and the tubes that they give."""
