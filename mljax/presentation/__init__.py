"""Tables, pages, figures and spreadsheets in one style. It knows no job."""
