"""From a study to its models' equations, and from those to their roots."""
