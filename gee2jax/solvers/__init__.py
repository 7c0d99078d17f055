"""Root finders for any estimating function. They know no statistics."""
