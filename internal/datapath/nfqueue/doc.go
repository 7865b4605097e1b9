// Package nfqueue is the Linux data path that runs the Go algorithms on packets
// which netfilter queues to user space. It needs no privilege beyond a network
// namespace of one's own.
package nfqueue
