#include "textflag.h"

// func clone(number, first, second uintptr) (result int)
TEXT ·clone(SB),NOSPLIT|NOFRAME,$0-32
	MOVQ	number+0(FP), AX
	MOVQ	first+8(FP), DI
	MOVQ	second+16(FP), SI
	XORL	DX, DX
	XORL	R10, R10
	XORL	R8, R8
	// The child's next call overwrites the return address, so it waits in a register.
	POPQ	R12
	SYSCALL
	PUSHQ	R12
	MOVQ	AX, result+24(FP)
	RET
