"""The warnings that go with a result, made from typed fits. Each file has those of one subject."""
