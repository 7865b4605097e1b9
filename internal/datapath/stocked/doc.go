// Package stocked gives a data path the kernel's figures for those of its links that have a stock qdisc.
package stocked
