"""Answers that go past one model's own parameters."""
