"""What reads a traced function."""
