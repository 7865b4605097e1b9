// Package clock is the real time that daemons pass to the algorithms.
package clock

import "time"

var start = time.Now()

// Now returns the monotonic time since the program started.
func Now() time.Duration { return time.Since(start) }

// At returns the value that Now has at a time of the wall clock.
func At(t time.Time) time.Duration { return Now() + time.Until(t) }
