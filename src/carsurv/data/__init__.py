"""A user's file or DataFrame in, validated arrays out."""
