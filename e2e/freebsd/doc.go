// Package freebsd tests the built programs on FreeBSD, in a domain of vnet jails and epairs. It skips elsewhere.
//
//	GOOS=freebsd go test -c ./e2e/freebsd
//
// Run freebsd.test as root, on a machine that has ipfw and ipdivert loaded. It changes nothing outside its jails.
package freebsd
