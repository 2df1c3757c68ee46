"""Why a problem was not solved: infeasibility, unboundedness and the messages."""
