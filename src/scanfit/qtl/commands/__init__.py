"""One file for each command, named for it: the public function and its result. Their machinery is in the stages."""
