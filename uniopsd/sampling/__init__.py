"""Requests in, responses out, behind one `Engine`: our own, or a server."""
