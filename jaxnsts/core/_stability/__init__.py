"""Has a regression changed?"""
