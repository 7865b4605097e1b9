// Package htb is the data path of an IntServ router: on each link, a u32 filter
// for each flow and an HTB class for each reservation.
package htb
