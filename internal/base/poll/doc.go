// Package poll waits for a descriptor on Linux, and reads it with system calls
// that bypass Go's scheduler. An ordinary call wakes the runtime's monitor
// thread, which at a few thousand packets a second costs more than the packets.
package poll
