"""What a model is, and the parts that models are made of: stations, routes and estimates."""
