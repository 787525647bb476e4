"""The planner for maps that resolve a foot: a search among the places where a sole fits."""
