"""A trained model as an ONNX file, for scanners and other languages."""
