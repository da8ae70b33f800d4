"""How many breaks, and when?"""
