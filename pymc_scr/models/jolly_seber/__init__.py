"""The Jolly-Seber model: a whole population that recruits, dies and moves between sessions."""
