// Package rtsock asks FreeBSD's routing table, by the socket of route(4).
package rtsock
