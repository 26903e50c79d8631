"""Channel models: where a drop's statistical CSI comes from."""
