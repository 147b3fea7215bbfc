"""The formulas of single queues and of networks. Nothing here simulates."""
