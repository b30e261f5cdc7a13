"""What else a model might estimate, by score tests."""
