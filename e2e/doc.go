// Package e2e tests the programs on real packets, on Linux. It has only tests.
//
// The fixture is a network of namespaces (network_linux_test.go), the programs
// that run in it (process_linux_test.go and domain_linux_test.go), and a tap on
// any cable (tap_linux_test.go). lab_linux_test.go runs scenarios, and
// guest_linux_test.go runs tests on other kernels. See docs/architecture.md.
package e2e
