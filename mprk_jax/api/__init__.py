"""What users call: arguments checked, derivative rules attached, and results labelled."""
