// Package netdev reads and changes Linux interfaces without outside programs.
// Everything acts on the network namespace of the calling thread.
package netdev
