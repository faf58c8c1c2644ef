"""Users' tables: wind, solar, load and prices. Most modules here import pandas, so import them late."""
