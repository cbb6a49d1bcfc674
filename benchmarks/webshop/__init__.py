"""WebShop: its agreement with logged pages, its speed and its memory."""
