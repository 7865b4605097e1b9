package engine

// Kept counts all the entries in the Engine's tables.
func (e *Engine) Kept() int {
	return e.sessions.Len() + len(e.destinations) + len(e.neighbours) + len(e.sent) + e.flows + e.waiting.Len()
}
