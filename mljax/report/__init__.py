"""Results, and the tables, figures, pages and files made from them."""
