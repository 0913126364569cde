"""Result tables as people read them: in a terminal, in a paper, and in other programs."""
