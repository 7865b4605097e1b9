// Package compat has the tests that hold the working tree to the last release: what
// was written against that must keep working, and its files must keep opening.
// The daemons and their metrics are compared in package e2e.
package compat
