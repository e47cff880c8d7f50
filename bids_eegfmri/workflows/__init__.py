"""Nipype graphs and the steps that their nodes run."""
