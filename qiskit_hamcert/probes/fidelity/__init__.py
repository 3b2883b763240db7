"""The paper's probe: is the target still in the state that H0 predicts?"""
