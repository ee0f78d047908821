"""The mathematics: pure functions of arrays that know no method and no front end."""
