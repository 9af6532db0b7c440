"""Starting TensorFlow, and working on several devices and workers."""
