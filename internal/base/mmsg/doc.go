// Package mmsg reads and writes many datagrams in one system call on Linux, into buffers
// that it reuses. Unlike x/net's ReadBatch it works on any kind of socket.
package mmsg
